"""Where the names of a file's columns mislead or fall short, the rows decide."""

from datetime import UTC, datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kalmand_clients.recordings import open_recording
from kalmand_protocols import NOT_GIVEN, KalmandError

START = 1710489600  # 2024-03-15 08:00 UTC
DEGREE = 111_195.0


def rows(header, row, count=30):
    return [header, *(",".join(map(str, row(n))) for n in range(count))]


def north(metres):
    return 10 + metres / DEGREE


def iso(seconds, form="%Y-%m-%d %H:%M:%S"):
    return datetime.fromtimestamp(START + seconds, UTC).strftime(form)


def speed_of(batch):
    return np.median(np.diff(batch.z[:, 0]) * DEGREE / np.diff(batch.t))


@pytest.mark.parametrize(
    ("header", "row", "first"),
    [
        ("time(millisecond),datetime(utc)", lambda n: (100 * n, iso(n // 10)), 0),
        ("time,datetime", lambda n: (100 * n, iso(n // 10)), 0),
        ("datetime,uptime", lambda n: (iso(n // 10), 5000 + 100 * n), 5),
        ("timestamp,utc_usec", lambda n: (150_000_000 + 100_000 * n, 1_000_000 * START + 100_000 * n), START),
        ("timestamp,time_utc_usec", lambda n: (2_000_000_000 + 100_000 * n, 1_000_000 * START + 100_000 * n), START),
        ("timestamp,time_utc_usec", lambda n: (150_000_000 + 100_000 * n, 0), 150),
        ("timestamp,speed", lambda n: (2_000_000_000 + 100_000 * n, 4), 2000),
        ("time,gps_time", lambda n: ("", START + n / 10), START),
        ("date,fix_time", lambda n: ("2024-03-15", START + n / 10), START),
        ("Frame_ID,Global_Time", lambda n: (n, 1000 * START + 100 * n), START),
        ("TimeUS,Status", lambda n: (7_000_000 + 100_000 * n, 3), 7),
        ("millis,sats", lambda n: (7000 + 100 * n, 3), 7),
    ],
)
def test_the_time_is_the_one_that_gives_a_true_speed(load, header, row, first):
    batch = load(rows(f"{header},lat,lon", lambda n: (*row(n), north(0.4 * n), 20))).batch
    assert batch.t[0] == pytest.approx(first, abs=1e-6)
    assert speed_of(batch) == pytest.approx(4, rel=1e-4)


@pytest.mark.parametrize(("start", "step", "hop"), [(0, 86400, 0.5), (0, 3600, 20), (START, 1000, 1), (0, 30, 300)])
def test_what_is_slow_stays_slow(load, start, step, hop):
    assert load(rows("t,lat,lon", lambda n: (start + step * n, north(hop * n), 20))).batch.t[1] == start + step


def test_bad_rows_have_no_say_in_the_unit(load):
    lines = [line for n in range(5) for line in (f"Fix,{north(n)},20,{1000 * (START + n)}", *["Raw,,,7"] * 3)]
    assert load(lines, header=["kind", "lat", "lon", "time"]).batch.t[::4].tolist() == [START + n for n in range(5)]


@pytest.mark.parametrize(
    "times", [[100058, 100059, 100100], [95959.5, 100000, 100000.5, 100001], [235958, 235959, 0, 1]]
)
def test_a_clock_without_colons(load, times):
    t = load(["time,x", *(f"{time},1" for time in times)], order="file").batch.t
    assert np.ptp(np.diff(t)) == 0 and t[1] - t[0] <= 1


def test_a_count_of_seconds_is_no_clock(load):
    for times in (range(100_000, 100_200), range(100_000, 102_000, 100), [100_010, 100_020, 100_030]):
        assert load(["time,x", *(f"{time},1" for time in times)]).batch.t.tolist() == list(times)


@pytest.mark.parametrize(
    ("header", "cells", "options"),
    [
        ("time", "20240315_080000", {}),
        ("time", "20240315080000", {}),
        ("time", "2024:03:15 08:00:00", {}),
        ("time", "2024-03-15-08.00.00", {}),
        ("time", "2024-03-15 03:00:00 EST", {}),
        ("time", "3/15/2024 1:00:00 AM PDT", {}),
        ("time", "2024-03-15 16:00:00 CST", {"timezone": "Asia/Shanghai"}),
        ("time", "2024-03-15T09:00:00+01:00[Europe/Paris]", {}),
        ("time", "2024-03-15 17:00:00 Asia/Tokyo", {}),
        ("time", "Fri Mar 15 09:00:00 CET 2024", {}),
        ("time", "075/2024 08h00", {"time_format": "%j/%Y %Hh%M"}),
        ("time", "150324 0900", {"time_format": "%d%m%y %H%M", "timezone": "Europe/Paris"}),
        ("time", "15|03|24 03 EST", {"time_format": "%d|%m|%y %H %Z"}),
        ("date,time", "150324,080000", {"time_format": "%d%m%y %H%M%S"}),
        ("date,time", "20240315,80000", {"units": {"time": "hhmmss"}}),
        ("date,time", "2024-03-15 00:00:00,08:00:00", {}),
        ("Time (EST)", "2024-03-15 03:00:00", {}),
        ("Lcl Date, Lcl Time", "2024-03-15, 08:00:00", {}),
        ("ExpectedArrivalTime,RecordedAtTime", "2024-03-15 09:00:00,2024-03-15 08:00:00", {}),
        ("GPS Date,GPS Time", "2024/03/15,08:00:00", {}),
        ("year,month,day,hour,minute,second", "2024,3,15,8,0,0", {}),
        ("Year,Month,Day,Hour", "2024,3,15,8", {}),
        ("year,month,day,time", "2024,3,15,08:00", {}),
    ],
)
def test_more_times(load, header, cells, options):
    assert load(f"{header},lat,lon\n{cells},1,2\n", **options).batch.t[0] == START


@pytest.mark.parametrize("form", ["2024-10-27 {}", "27/10/2024 {}"])
def test_time_runs_on_when_the_clocks_go_back(load, form):
    clocks = ["00:40", "01:00", "01:20", "01:40", "01:00", "01:20", "01:40", "02:00"]
    t = load(["time,x", *(f"{form.format(clock)},1" for clock in clocks)], timezone="Europe/London").batch.t
    assert np.diff(t).tolist() == [1200] * 7


def test_the_order_of_a_date_by_its_consequences(load):
    assert np.diff(load("t,x\n01/02/2024 23:00,1\n02/02/2024 01:00,1\n").batch.t).tolist() == [7200]
    assert np.diff(load("t,x\n02/01/2024 23:00,1\n02/02/2024 01:00,1\n").batch.t).tolist() == [7200]
    assert load("t,x\n01/01/1970 00:01,1\n").batch.t[0] == 60


def test_mmsi_zero_is_nobody(load):
    assert np.isnan(load("MMSI,t,lat,lon\n0,1,2,3\n7,1,2,3\n").batch.z[:, 0]).tolist() == [True, False]


def fleet(header, cells):
    return rows(f"{header},time,lat,lon", lambda n: (*cells(n), iso(n // 2 * 20), north(80 * n), 20 + n % 2 / 100))


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("id,vehicle_id", lambda n: (9000 + n, f"bus{n % 2}")),
        ("id,route_id,bus_no", lambda n: (9000 + n, 7, f"bus{n % 2}")),
        ("id,trip_id,VehicleRef", lambda n: (9000 + n, f"{n % 2}-{n // 10}", f"bus{n % 2}")),
        ("id,name", lambda n: ("fleet", f"bus{n % 2}")),
        ("taxi_id", lambda n: (f"bus{n % 2}",)),
    ],
)
def test_the_id_is_the_column_that_tells_targets_apart(load, header, cells):
    assert load(fleet(header, cells)).batch.id == ["bus0", "bus1"] * 15


def test_a_row_number_is_no_id_unless_it_is_named(load):
    lines = rows("id,t,lat,lon", lambda n: (n, n, north(5 * n), 20))
    assert set(load(lines).batch.id) == {"track"}
    assert len(set(load(lines, columns={"id": "id"}).batch.id)) == 30


def test_ids_that_are_right_stay(load):
    places = np.random.default_rng(0).uniform(10, 12, (30, 2))
    snapshot = rows("id,type_code,t,lat,lon", lambda n: (n, n % 3, 7 * n, *places[n]))
    assert len(set(load(snapshot).batch.id)) == 30
    coarse = rows("seq_no,t,lat,lon", lambda n: (n % 5, n // 5, north(n), 20))
    assert set(load(coarse).batch.id) == {"track"}


@pytest.mark.parametrize("spelling", ["Alpha\xa0One", "Alpha\u202fOne\u200b"])
def test_what_a_spreadsheet_does_to_ids(load, notes, spelling):
    ids = [spelling, "Alpha One", "235070762.0", "235070762", "2.35071E+08"]
    found = load(["id,t,x", *(f"{name},1,1" for name in ids)]).batch.id
    assert found == ["Alpha One"] * 2 + ["235070762"] * 2 + ["2.35071E+08"]
    assert "has rounded the id 2.35071E+08" in notes[0]


@pytest.mark.parametrize(
    ("header", "cells", "options"),
    [
        ("lat,NS,lon,EW", "33.5,S,70.6,W", {}),
        ("lat,a,lon,b", "33.5,s,70.6,West", {}),
        ("lat,lon,lat_dir,lon_dir", "-33.5,70.6,S,W", {}),
        ("lat,N/S,lon,E/W", "3330.000,S,07036.000,W", {}),
        ("lat,lon", "3330.000S,07036.000W", {}),
        ("lat,lon", "-3330,-7036", {"units": {"lat": "ddmm", "lon": "ddmm"}}),
        ("lat,lon", "S 33 30.0,W 70 36.0", {}),
        ("lat_deg,lat_min,lon_deg,lon_min", "-33,30,-70,36", {}),
        ("latitudeE7,longitudeE7", "-335000000,-706000000", {}),
        ("lat,lon,eph,epv", "-335000000,-706000000,1,2", {}),
        ("decimalLatitude,decimalLongitude", "-33.5,-70.6", {}),
        ("home_lat,home_lon,drone_lat,drone_lon", "1,2,-33.5,-70.6", {}),
        ("HOME.latitude,HOME.longitude,OSD.latitude [deg],OSD.longitude [deg]", "1,2,-33.5,-70.6", {}),
        ("geometry", "POINT (-70.6 -33.5)", {}),
    ],
)
def test_more_places(load, header, cells, options):
    assert_allclose(load(f"t,{header}\n1,{cells}\n", **options).batch.z[0, :2], [-33.5, -70.6], rtol=1e-12)


@pytest.mark.parametrize(
    ("lines", "advice"),
    [
        (["t,lat,lon", "1,-335000000,-706000000"], "--unit lat=e7"),
        (["t,lat,lon", "1,116.4,39.9"], "--lat lon --lon lat"),
        (["t,a_lat,a_lon,b_lat,b_lon", "1,2,3,4,5"], "--lat and --lon"),
        (["t,x", "2024-03-15 08:00:00 IST,1"], "--timezone Asia/Kolkata"),
        (["t,x", "day 75 at 8,1"], "--time-format"),
        (rows("t,lat,lon", lambda n: (200_001 * n, north(40 * n), 20)), "--unit time=ms"),
        (rows("sent_at,stored_at,x", lambda n: (iso(60 * n), iso(9000 + n), n)), "--time"),
    ],
)
def test_when_two_readings_remain_the_flag_is_named(load, lines, advice):
    with pytest.raises(KalmandError, match=advice):
        load(lines)


def test_two_ids_that_cross_are_asked_about(load):
    # Two buses swap drivers at a stop that they share.
    def row(n):
        k, bus = divmod(n, 2)
        return n, bus, bus ^ (k >= 10), iso(20 * k + bus), north(100 * k), 20 + bus * abs(k - 9.5) / 100

    with pytest.raises(KalmandError, match=r"'bus_no' or 'driver_no'.*--id"):
        load(rows("id,bus_no,driver_no,time,lat,lon", row, 40))


def test_degrees_as_a_plane_get_a_notice(load, notes):
    load(rows("X,Y,t", lambda n: (20.5, north(5 * n), iso(n))))
    assert "--lon X --lat Y" in notes[0]
    load(rows("X,Y,t", lambda n: (20.5, 0.3 * n, iso(n))))
    assert "--lon" not in notes[-1] and len(notes) == 3


def test_zero_zero_is_no_place(load):
    assert np.isnan(load("t,lat,lon\n1,0,0\n2,0,1\n3,1,0\n").batch.z[:, 0]).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("header", "cells", "sigma"),
    [
        ("accuracy,hdop", "7,2", [7, 7, 14]),
        ("accuracy,hdop", "0,2", [6, 6, 12]),
        ("horizontalAccuracy,verticalAccuracy", "7,3", [7, 7, 3]),
        ("hAcc (mm)", "7000", [7, 7, 14]),
        ("accuracy", "-1", None),
        ("accuracy", "high", None),
        ("mmsi,accuracy", "7,True", [4, 4, 8]),
        ("argos:lc", "B", [10_000, 10_000, 20_000]),
        ("sigma,accuracy", "2,7", [2]),
    ],
)
def test_what_a_source_says_of_its_error(load, header, cells, sigma):
    found = load(f"t,lat,lon,{header}\n1,2,3,{cells}\n").batch.sigma
    assert (found if found is None else found[0].tolist()) == sigma


def test_accuracy_can_be_turned_off(load):
    assert load("t,lat,lon,accuracy\n1,2,3,4\n", accuracy=False).batch.sigma is None


def travel(header, cells):
    """North at 10 m/s and up at 2, with 3 m of noise."""
    noise = np.random.default_rng(1).normal(0, 3, (200, 2))
    place = lambda n: (north(10 * n + noise[n, 0]), 20 + noise[n, 1] / DEGREE, 2 * n)  # noqa: E731
    return rows(f"t,lat,lon,alt,{header}", lambda n: (n, *place(n), *cells(n)), 200)


@pytest.mark.parametrize(
    ("header", "cells", "up"),
    [
        ("speed,course", (10, 0), np.nan),
        ("speed,course", (36, 0), np.nan),
        ("speed,heading", (19.4384, 0), np.nan),
        ("speed,heading,cog", (10, 40, 0), np.nan),
        ("speed,course,climb", (22.3694, 0, 393.7), 2),
        ("speed,course,climb", (10, 0, -2), np.nan),
    ],
)
def test_speed_and_course_are_used_in_the_unit_that_the_positions_show(load, header, cells, up):
    assert_allclose(load(travel(header, lambda n: cells), velocity=None).batch.velocity[0], [0, 10, up], atol=1e-3)


@pytest.mark.parametrize("cells", [lambda n: (10, 90), lambda n: (10, 7 * n % 360), lambda n: (140, 0)])
def test_a_velocity_that_is_not_this_motions_is_left_out(load, notes, cells):
    assert load(travel("speed,heading", cells), velocity=None).batch.velocity is None
    assert "--velocity" in notes[0]
    assert load(travel("speed,heading", cells), velocity=True).batch.velocity is not None


HEADERS = {
    "described above": "# uid\trecord id\n# utc\tuniversal time\n# lat1\tlatitude\nuid\tutc\tlat1\tlon1\n0\t5\t1\t2\n",
    "last comment": "# ground truth trajectory\n# file: 'a.bag'\n# timestamp tx ty qw\n5 1 2 1\n",
    "comment after": "# t,x,y\n# made by hand, in a hurry\n5,1,2\n",
    "title that names a time": "time,local\nt,x,y\n5,1,2\n",
    "kinds of record": "# Raw,TimeNanos,a\n# Fix,Lat,Lon,(UTC)TimeInMs\n" + "Raw,1,2\n" * 200 + "Fix,1,2,5000\n",
    "two cells for one name": "% program : x\n%  GPST  latitude(deg) longitude(deg) ns\n1970/01/01 00:00:05.0  1 2 9\n",
    "units": "time,latitude,longitude\nUTC,degrees_north,degrees_east\n1970-01-01T00:00:05Z,1,2\n",
}


@pytest.mark.parametrize("name", HEADERS)
def test_the_header_is_the_line_that_fits_the_rows(load, name):
    batch = load(HEADERS[name]).batch
    assert (batch.t.tolist(), batch.z[:, :2].tolist()) == ([5], [[1, 2]])


def test_a_moving_sensor(load):
    batch = load("t,site_lat,site_lon,site_heading,range,azimuth\n1,50,2,30,900,10\n", sensor="radar").batch
    assert (batch.site.tolist(), batch.site_heading.tolist(), batch.z.tolist()) == ([[50, 2]], [30], [[900, 10]])


SCANS = "t,sensor,site_x,site_y,x,y,azimuth\n"
SCANS += "0,eye,1,2,,,30\n0,eye,1,2,,,40\n1,lidar,1,3,,,\n2,lidar,1,4,5,6,\n3,eye,1,5,,,\n"


def test_scans_of_sensors_with_columns_of_their_own(load):
    recording = load(SCANS, open_recording, scans=True)
    scans = [chunk.batch for chunk in recording]
    assert [(scan.sensor, scan.scan_time, scan.z.shape) for scan in scans] == [
        ("eye", 0, (2, 1)),
        ("lidar", 1, (0, 2)),
        ("lidar", 2, (1, 2)),
        ("eye", 3, (0, 1)),
    ]
    assert (scans[0].z.tolist(), scans[2].site.tolist(), recording.bad_rows) == ([[30], [40]], [[1, 4]], 0)


def test_bearings_of_a_sensor_that_is_not_configured_are_not_taken_for_positions(load, notes):
    assert load(SCANS, open_recording, scans=True, sensors={}).bad_rows == 2
    assert "[sensors.eye]" in notes[0]


def test_two_forms_of_one_width_share_a_batch(load):
    text = "t,sensor,x,y,range,azimuth,sigma\n0,lidar,1,2,,,9\n1,radar,7,7,3,4,9\n"
    batch = load(text, sensors={"lidar": ("x", "y"), "radar": ("azimuth", "range")}).batch
    assert_array_equal(batch.z, [[1, 2], [4, 3]])
    assert_array_equal(batch.sigma, [[9, 9], [NOT_GIVEN] * 2])
