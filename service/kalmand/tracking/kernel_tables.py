"""Compiling a plan, and laying it out as the `Table` and `Sensor` records that kernels read."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation import interface
from kalmand.estimation.adaptation import sensor_noise
from kalmand.estimation.diagnostics import sensor_health
from kalmand.estimation.diagnostics.gate import chi_square_limits
from kalmand.estimation.diagnostics.whiteness import AUTOCORRELATION
from kalmand.estimation.parts import bound
from kalmand.estimation.smoothers import backward
from kalmand.jit.memory import Block, dtype_of
from kalmand.tracking.kernel.layout import ENTRY_BYTES, Sensor, Table
from kalmand.tracking.kernel.reporting import ASSESSMENT, EVENT_WIDTH, PIN_POINT, SMOOTHED_STATE
from kalmand.tracking.plan import Plan, SensorPlan

_OUTBOX_ROWS = 2048
RETIRED = "(retired)"
"""The sensor of the stored measurements whose own sensor has gone, or now measures something else."""
CROSSED = "(crossed bearings)"
"""The sensor of the position that a track starts from, where bearings alone have found its target."""


def bind_table(plan: Plan, row: np.dtype[Any]) -> tuple[Block, dict[str, NDArray[np.float64]]]:
    """The table, and the rows of its outboxes by name."""
    built, settings, entry = plan.filter, plan.settings, row["entries"].base
    motion, k = built.motion, len(plan.names)
    estimate_size = (built.working.dtype if built.working else entry["estimate"]).itemsize // 8
    trace_size = sum(map(math.prod, built.layout.values()))
    moments = interface.MOMENTS.address(built.moments)
    setup = Block(
        interface.Setup,
        size=motion.size,
        axes=motion.axes,
        dynamics=motion.bind(),
        parameters=bound(built.parameters),
        estimate_size=estimate_size,
        moments=moments,
        link=interface.LINK.address(built.link if settings.lag else None),
        trace=built.working.trace() if built.working and plan.keeps_traces else 0,
        restart_after=settings.restart_after,
        inputs=motion.inputs,
        input_count=plan.inputs,
        input_offset=_offset(entry, "u") - ENTRY_BYTES if plan.inputs else 0,
    )
    table = Block(
        Table,
        track_bytes=row.itemsize,
        ring_offset=_offset(row, "entries"),
        entry_bytes=entry.itemsize,
        hot_bytes=ENTRY_BYTES + 8 * (built.hot_size or entry["estimate"].itemsize // 8),
        measurement_offset=_offset(entry, "z"),
        chart_offset=_offset(entry, "chart") if plan.geodetic else 0,
        site_offset=_offset(entry, "site") if plan.has_sites else 0,
        input_offset=_offset(entry, "u") if plan.inputs else 0,
        input_count=plan.inputs,
        period=settings.period,
        capacity=plan.history + 1,
        places=plan.places,
        spacing=plan.spacing,
        checkpoints=plan.checkpoints,
        working_offset=_offset(row, "estimates") if built.working else 0,
        spare=np.zeros(2 * estimate_size if built.working else 0),
        trace_size=trace_size,
        keeps_traces=plan.keeps_traces,
        traces=np.zeros((plan.history + 1) * trace_size if built.working else 0),
        components=entry["z"].shape[0],
        correlated=plan.widest_sensor,
        size=motion.size,
        published=k,
        vectors=plan.vectors,
        axes=motion.axes,
        estimate_size=estimate_size,
        geodetic=plan.geodetic,
        signals_maneuvers=built.signals_maneuvers,
        setup=setup,
        start=interface.START.address(built.start),
        predict=interface.PREDICT.address(built.predict),
        update=interface.UPDATE.address(built.update),
        moments=moments,
        describe=interface.DESCRIBE.address(built.describe),
        smooth=interface.SMOOTH.address(built.smooth or backward.smooth if settings.lag else None),
        stamp=sensor_noise.STAMP.address(sensor_noise.stamp if built.estimates_noise else None),
        learn=sensor_noise.LEARN.address(sensor_noise.learn if built.estimates_noise else None),
        watch=sensor_health.WATCH.address(sensor_health.watch if settings.sensor_health.enabled else None),
        health_rule=sensor_health.health_rule(settings.sensor_health),
        prior_mean=np.asarray(motion.prior_mean, np.float64),
        prior_cov=np.asarray(motion.prior_cov, np.float64),
        own_prior=motion.own_prior and not built.working,
        pin_size=PIN_POINT + motion.size * (2 * motion.size + 1),
        trial=np.zeros(2 * entry.itemsize // 8),
        thresholds=chi_square_limits(1.0 if settings.gate == "off" else settings.gate),
        lag=settings.lag,
        timeout=settings.timeout,
        coast_after=settings.coast_after,
        restart_after=settings.restart_after,
        most_tracks=plan.limits.tracks,
    )
    _assign(table["maneuver"], {**settings.maneuver.model_dump(), "enabled": plan.detects_maneuvers})
    _assign(table["whiteness"], {**settings.whiteness.model_dump(), "channels": row["residuals"].shape[1]})
    _assign(table["whiteness"], {"estimates_noise": built.estimates_noise})
    outboxes = {
        "events": np.zeros((_OUTBOX_ROWS, EVENT_WIDTH)),
        "smoothed": np.zeros((_OUTBOX_ROWS + 3 * (plan.history + 1), SMOOTHED_STATE + k + k * k)),
        "assessments": np.zeros((_OUTBOX_ROWS, ASSESSMENT + AUTOCORRELATION + settings.whiteness.lags)),
    }
    for name, rows in outboxes.items():
        _assign(table[name], {"rows": rows.ctypes.data, "width": rows.shape[1], "capacity": len(rows)})
    return table, outboxes


def bind_sensor(plan: Plan, sensor: SensorPlan) -> Block:
    model = sensor.model
    # A geodetic position may lack its altitude, and a radar all but range and azimuth.
    has_optional = model.locate is not None or (plan.geodetic and model.measure is None)
    return Block(
        Sensor,
        size=model.size,
        required=min(model.size, 2) if has_optional else model.size,
        measure=interface.MEASURE.address(model.measure),
        locate=interface.LOCATE.address(model.locate),
        parameters=bound(model.parameters),
        angles=sum(1 << component for component in model.angles),
        sees_altitude=model.sees_altitude,
        noise_given=sensor.noise_given,
        variance=np.square(sensor.sigma),
        velocity_variance=sensor.velocity_sigma**2,
        site=model.site,
        range_at=sensor.measures.index("range") if "range" in sensor.measures else -1,
        azimuth_at=sensor.measures.index("azimuth") if "azimuth" in sensor.measures else -1,
        rate_at=sensor.measures.index("range_rate") if "range_rate" in sensor.measures else -1,
        is_partial=sensor.is_partial,
        aligns=sensor.settings.aligns,
        reference=sensor.settings.reference,
    )


def variances_of(sensor: np.void | NDArray[np.void]) -> NDArray[np.float64]:
    """Of each component: what its tracks have found, or else what it was given."""
    pooled = sensor["noise"]["variance"]
    return np.asarray(np.where(pooled > 0, pooled, sensor["variance"]))


class Sensors:
    """A profile's sensors: the configured ones, then others as they turn up, set like the default one."""

    def __init__(self, plan: Plan) -> None:
        self._default = bind_sensor(plan, plan.default_sensor)
        self._configured = {name: bind_sensor(plan, sensor) for name, sensor in plan.sensors.items()}
        self._configured = dict.fromkeys((RETIRED, CROSSED), self._default) | self._configured
        self._room = plan.limits.sensors
        self.indices: dict[str, int] = {}
        self.names: list[str] = []
        self.records = np.zeros(plan.limits.sensors + len(self._configured), dtype_of(Sensor))

    @property
    def are_full(self) -> bool:
        return not self._room

    def index(self, name: str) -> int:
        """−1 when there are too many."""
        if name not in self.indices:
            if name not in self._configured:
                if not self._room:
                    return -1
                self._room -= 1
            self.indices[name] = len(self.names)
            self.records[len(self.names)] = self._configured.get(name, self._default).array[0]
            self.names.append(name)
        return self.indices[name]


def _offset(dtype: np.dtype[Any], name: str) -> int:
    assert dtype.fields is not None
    return int(dtype.fields[name][1])


def _assign(record: Any, values: dict[str, Any]) -> None:
    for name, value in values.items():
        record[name] = value
