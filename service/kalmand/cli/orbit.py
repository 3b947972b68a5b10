"""`kalmand orbit`: a satellite's state at an epoch, from range, azimuth and elevation."""

import argparse
import os
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from kalmand.cli.recording_flags import add_recording_arguments, open_from_arguments
from kalmand.cli.tables import finite, instant, print_table
from kalmand_protocols import Batch, KalmandError

if TYPE_CHECKING:
    from kalmand.analysis.orbit import Orbit
    from kalmand.config import Config

_STATES = ("x", "y", "z", "vx", "vy", "vz")
_QUANTITIES = ("range", "azimuth", "elevation", "range_rate")
_STATION_FLAGS = ("site", "sigma", "sidereal_time", "earth_radius", "mu")
_MOST_LISTED = 40
_UNLIKELY = 1e-4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--site", type=_numbers(2, 3), metavar="LAT,LON[,ALT]", help="the station, as in --site=-33.9,18.5")
    add("--sigma", type=_numbers(2, 3), metavar="RANGE,ANGLE[,RATE]", help="measurement errors (default: 30 m, 0.1°)")
    add("--config", metavar="F", help="take the model and one or more stations from a configuration instead")
    add("--method", choices=("differential-correction", "iterated-ekf"), default="differential-correction")
    add("--epoch", type=instant, metavar="TIME", help="of the state (default: the first measurement)")
    add("--start", type=_numbers(6), metavar="X,Y,Z,VX,VY,VZ", help="a guess at the epoch (default: Herrick–Gibbs)")
    add("--iterations", type=int, default=25, metavar="N", help="the most to try (default: 25)")
    add("--sidereal-time", type=finite, metavar="DEGREES", help="of longitude 0 at t = 0 (default: t is Unix time)")
    add("--earth-radius", type=finite, metavar="R", help="of a spherical Earth (default: WGS-84)")
    add("--mu", type=finite, help="the gravitational parameter (default: the Earth's)")
    add("--km", action="store_true", help="lengths in flags and results are in km; the file's keep their own unit")
    add("--out", metavar="F", help="write every residual to .csv, .parquet or .jsonl")
    add_recording_arguments(parser)


def _numbers(*counts: int) -> Any:
    def parse(text: str) -> list[float]:
        values = [finite(word) for word in text.replace(",", " ").split()]
        if len(values) not in counts:
            raise argparse.ArgumentTypeError(f"give {' or '.join(map(str, counts))} numbers with commas between them")
        return values

    return parse


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from kalmand.analysis.orbit import determine_orbit
    from kalmand.analysis.smoothing import plan_for, rows_by_track
    from kalmand.jit.progress import announcing_compilation
    from kalmand.tracking.engine import Engine
    from kalmand_clients.notices import notify, printable
    from kalmand_clients.recordings import open_writer

    if args.iterations < 1:
        raise KalmandError(f"--iterations {args.iterations}: should be 1 or more")
    if not args.site and not args.config:
        raise KalmandError("say where the station is, with --site LAT,LON or with --config")
    batch = _read(args)
    unit, failed, tables = 1000.0 if args.km else 1.0, False, []
    plan, tracks = plan_for(Engine(_config(args, batch, unit), filter="ekf"), batch), rows_by_track(batch)
    start = None if args.start is None else unit * np.array(args.start)
    for rows in tracks:
        part = batch.take(rows)
        name = (part.id or [""])[0]
        if not name and len(tracks) > 1:  # rows that the reader has reported as bad
            continue
        about = f"{printable(name, 80)}: " if len(tracks) > 1 else ""
        try:
            with announcing_compilation():
                orbit = determine_orbit(
                    plan, part, args.method, epoch=args.epoch, start=start, iterations=args.iterations
                )
        except KalmandError as error:
            notify(f"{about}{error}")
            failed = True
            continue
        scale = np.array([unit, 1.0, 1.0, unit])[: orbit.residuals.shape[1]]
        misses = dict(zip(_QUANTITIES, (orbit.residuals / scale).T, strict=False))
        tables.append({"id": [name] * len(orbit.rows), "t": part.t[orbit.rows], **misses})
        print(f"{about}{len(orbit.rows)} measurements; lengths in {'km' if args.km else 'm'}, angles in degrees\n")
        _report(orbit, tables[-1], unit, "Herrick–Gibbs" if start is None else "start")
        if complaint := _complaint(orbit):
            notify(about + complaint)
        failed |= not orbit.converged
    if args.out and tables:
        with open_writer(args.out, inputs=[args.file, args.config]) as writer:
            for table in tables:
                writer.write(table)
    return int(failed)


def _read(args: argparse.Namespace) -> Batch:
    """With --site there is one station, so the file need not name it."""
    if args.site and not args.sensor:
        if os.path.isfile(args.file):  # it may name several, and unlike a pipe it can be read again
            with suppress(KalmandError), open_from_arguments(args, progress=True) as recording:
                return recording.read_all().batch
        args.sensor = "station"
    with open_from_arguments(args, progress=True) as recording:
        return recording.read_all().batch


def _config(args: argparse.Namespace, batch: Batch, unit: float) -> Config:
    from kalmand.config import Config

    if args.config:
        if any(getattr(args, flag) is not None for flag in _STATION_FLAGS):
            raise KalmandError("with --config, the stations and the model are set in that file, not by flags")
        return Config.load(args.config)
    names = [batch.sensor] if isinstance(batch.sensor, str) else sorted(set(batch.sensor) - {""})
    if len(names) != 1:
        raise KalmandError("the file has several sensors; give each its site with --config, or join them with --sensor")
    batch.sensor, width = names[0], max(batch.z.shape[1], 3) if batch.z is not None else 3
    station = {"profile": "orbit", "type": "station", "measures": list(_QUANTITIES[:width])}
    given: dict[str, Any] = {"site": [*args.site[:2], *(unit * altitude for altitude in args.site[2:])]}
    given |= {"sidereal_time": args.sidereal_time, "earth_radius": args.earth_radius and unit * args.earth_radius}
    if args.sigma:
        distance, angle, rate = [*args.sigma, 1 / unit][:3]
        given["sigma"] = [unit * distance, angle, angle, unit * rate][:width]
    model = {"name": "orbit"} | ({} if args.mu is None else {"mu": args.mu * unit**3})
    return Config.of({"profiles": {"orbit": {"model": model}}, "sensors": {names[0]: station | given}})


def _report(orbit: Orbit, table: dict[str, Any], unit: float, origin: str) -> None:
    import numpy as np

    from kalmand.analysis.orbit import elements

    def cells(state: Any, more: int = 0) -> list[str]:
        decimals = (3 if unit > 1 else 1) + more
        return [f"{value / unit:.{decimals + 2 * (index > 2)}f}" for index, value in enumerate(state)]

    steps = enumerate(zip(orbit.iterations, orbit.misfits, strict=True))
    rows = [[str(number or origin), *cells(state), f"{misfit:.4g}"] for number, (state, misfit) in steps]
    print_table(["iteration", *_STATES, "RMS residual/σ"], rows)
    if not orbit.converged:
        print("\nDid not converge.\n")
        return
    print(f"\nConverged. At t = {orbit.epoch:.15g}:\n")
    print_table(["", *_STATES], [["state", *cells(orbit.state, 1)], ["3σ", *cells(3 * np.sqrt(np.diag(orbit.cov)), 1)]])
    shape = elements(orbit.state, orbit.mu)
    print(
        f"\nsemi-major axis {shape.semi_major_axis / unit:.1f}, eccentricity {shape.eccentricity:.5f}, "
        f"inclination {shape.inclination:.3f}, perigee radius {shape.perigee / unit:.1f}, period {shape.period:.1f} s"
    )
    names, scores = list(table)[2:], np.nanmax(abs(orbit.residuals / orbit.sigma), axis=1)
    listed = np.sort(np.argsort(-scores)[:_MOST_LISTED])
    print(f"\nResiduals{f', the {_MOST_LISTED} largest' * (len(scores) > _MOST_LISTED)}:\n")
    rows = [
        [f"{table['t'][k]:.15g}", *(f"{table[name][k]:.4f}" for name in names), "beyond 3σ" if scores[k] > 3 else ""]
        for k in listed
    ]
    totals = [f"{np.sqrt(np.ma.masked_invalid(table[name] ** 2).mean()):.4f}" for name in names]
    print_table(["t", *names, ""], [*rows, ["RMS", *totals, ""]])
    print()


def _complaint(orbit: Orbit) -> str:
    import numpy as np
    from scipy.special import chdtrc

    advice = "check the site, the units and the time scale"
    if not orbit.converged:
        return f"the fit did not converge in {len(orbit.iterations) - 1} iterations; {advice}, or try another --start"
    count = int(np.isfinite(orbit.residuals).sum())
    if chdtrc(max(count - 6, 1), count * orbit.misfits[-1] ** 2) < _UNLIKELY:
        return f"the residuals are {orbit.misfits[-1]:.3g} times their sigma, so the 3σ is too small; {advice}"
    return ""
