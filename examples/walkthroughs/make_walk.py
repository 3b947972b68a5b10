"""Prints a made-up GPX file: a walk round a park with a pause, 3 m of noise and two wild fixes."""

from datetime import UTC, datetime, timedelta

import numpy as np

START = datetime(2024, 6, 10, 12, tzinfo=UTC)
CORNER, METRES_A_DEGREE = np.array([50.79, -1.08]), np.array([111_245.0, 70_510.0])
LEGS = [(90, 1.4, 90), (60, 1.4, 20), (40, 0.0, 20), (70, 1.4, 300), (80, 1.4, 215)]  # seconds, speed, course
WILD = {45: (40, 10), 230: (35, 45)}  # metres north and east, by the fix's number

speed, course = np.concatenate([np.tile(leg, (seconds, 1)) for seconds, *leg in LEGS]).T
path = np.cumsum(speed[:, None] * np.column_stack([np.cos(np.radians(course)), np.sin(np.radians(course))]), axis=0)
fixes = path + np.random.default_rng(1).normal(0, 3, path.shape)
for number, error in WILD.items():
    fixes[number] += error

print('<gpx version="1.1" creator="make_walk.py"><trk><name>walk</name><trkseg>')
for second, (lat, lon) in enumerate(CORNER + fixes / METRES_A_DEGREE):
    time = START + timedelta(seconds=second)
    print(f'<trkpt lat="{lat:.7f}" lon="{lon:.7f}"><time>{time:%Y-%m-%dT%H:%M:%SZ}</time></trkpt>')
print("</trkseg></trk></gpx>")
