"""The roles that a column can play, their usual names, and the ways to read a name."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.units import PACKED, UNITS
from kalmand_protocols import KalmandError

_TIMES = (
    "t time timestamp utc datetime basedatetime timeutc utctime datetimeutc timestamputc utcdatetime dateandtime "
    "epoch epochtime unixtime unixtimestamp unix ts gpstime isotime postime recordedat stamp elapsed elapsedtime "
    "seconds secs tst date"
)
_IDS = (
    "id trackid targetid mmsi icao24 icao hex hexident icaoaddress vehicleid deviceid objectid vesselid shipid "
    "aircraftid flightid assetid tagid unitid individuallocalidentifier target vehicle device object vessel ship "
    "aircraft callsign flight registration imo sid vesselname shipname trackname name trajectoryid trajid tid"
)
_TARGETS = (
    "vehicle bus taxi car truck train boat buoy drifter platform drone robot animal bird person agent user trip player"
)
_IDS += "".join(f" {target}{ending}" for target in _TARGETS.split() for ending in ("id", "ref", "name"))
_ALTITUDES = (
    "alt altitude geoaltitude altgeom gpsaltitude baroaltitude altbaro ele elevation elev height hae altmsl "
    "altitudemsl altitudeabovesealevel heightabovemsl heightaboveellipsoid hmsl gpsalt heightabovetakeoff"
)
_ACCURACIES = (
    "accuracy horizontalaccuracy hacc haccuracy eph acc gpsaccuracy locationaccuracy positionaccuracy "
    "locationhorizontalaccuracy horizontalerror locationerrornumerical eobshorizontalaccuracyestimate ehpe "
    "errorradius argoserrorradius coordinateuncertainty accuracymeters"
)
_COURSES = "course cog courseoverground track truetrack groundtrack bearing direction gcrs heading trueheading"

# Each role's dimension and its usual names, the most telling first.
ROLES: dict[str, tuple[str, str]] = {
    "id": ("text", _IDS),
    "sensor": ("text", "sensor sensorid sensorname"),
    "time": ("time", _TIMES),
    "position_time": ("time", "lastposupdate lastposition timeposition positiontime"),
    "time_fraction": ("time", ""),
    "gps_week": ("ratio", "gpsweek week gpswk gwk wn weeknumber"),
    "day": ("ratio", "doy dayofyear yday julianday jday"),
    "age": ("time", "seenpos positionage"),
    "date": ("text", "date utcdate dateutc day"),
    "lat": ("angle", "lat latitude gpslat gpslatitude locationlat positionlat"),
    "lon": ("angle", "lon longitude lng long gpslon gpslongitude locationlong positionlong"),
    "lat_hemisphere": ("text", "ns latns latdir lathem lathemisphere latitudedirection latituderef northsouth"),
    "lon_hemisphere": ("text", "ew lonew londir lonhem lonhemisphere longitudedirection longituderef eastwest"),
    "latlon": (
        "text",
        "latlon latlng latlong latitudelongitude position location coordinates coords geometry geom wkt point",
    ),
    "alt": ("length", _ALTITUDES),
    "other_alt": ("length", "baroaltitude altbaro pressurealtitude"),
    "x": ("length", "x posx xpos positionx xposition px east easting tx utmx utme utmeasting"),
    "y": ("length", "y posy ypos positiony yposition py north northing ty utmy utmn utmnorthing"),
    "z": ("length", f"z posz zpos positionz zposition pz up tz {_ALTITUDES}"),
    "range": ("length", "range rng slantrange r rho"),
    "azimuth": ("angle", "azimuth az azi bearing"),
    "elevation": ("angle", "elevation el elev"),
    "range_rate": ("speed", "rangerate rdot radialvelocity doppler"),
    "sigma": ("length", "sigma std stddev"),
    "accuracy": ("length", _ACCURACIES),
    "vertical_accuracy": (
        "length",
        "verticalaccuracy vacc vaccuracy vac epv altitudeaccuracy locationverticalaccuracy",
    ),
    "hdop": ("ratio", "hdop gpshdop horizontaldilution"),
    "argos_class": ("text", "argoslc lc locationclass locclass"),
    "box_width": ("length", "w width bbwidth"),
    "box_height": ("length", "h height bbheight"),
    "score": ("ratio", "score confidence conf detectionscore detectionconfidence"),
    "class": ("text", "class classname classid category categoryid"),
    "scan": ("ratio", "scan scanid scannumber scanno scanindex sweep"),
    "speed": ("speed", "speed sog groundspeed gs speedoverground velocity gspeed gpsspeed spd vel"),
    "course": ("angle", _COURSES),
    "climb": ("speed", "climb vertrate verticalrate verticalspeed geomrate barorate vspeed"),
    "velocity_sigma": ("speed", "velocitysigma speedaccuracy sacc"),
    "vx": ("speed", "vx veast xspeed velx velocityx ve vele veleast velocityeast"),
    "vy": ("speed", "vy vnorth yspeed vely velocityy vn veln velnorth velocitynorth"),
    "vz": ("speed", "vz vup zspeed velz velocityz vu velu velup velocityup"),
    "v_down": ("speed", "vd vdown veld veldown velocitydown"),
    "site_heading": ("angle", "siteheading"),
}
GEODETIC = ("lat", "lon", "alt")
CARTESIAN = ("x", "y", "z")
POLAR = ("range", "azimuth", "elevation", "range_rate")
SIZES = ("size_x", "size_y", "size_z")
ROLES |= {f"size_{_role}": ("length", f"size{_role} {_role}size extent{_role}") for _role in CARTESIAN}
INPUTS = tuple(f"u{number}" for number in range(1, 9))
ROLES |= {_role: ("ratio", _role) for _role in INPUTS}
for _role in GEODETIC + CARTESIAN:
    ROLES[f"true_{_role}"] = ROLES[_role][0], f"true{_role} truth{_role} {_role}true {_role}truth"
    ROLES[f"site_{_role}"] = ROLES[_role][0], " ".join(f"site{name}" for name in ROLES[_role][1].split()[:2])
for _role in CARTESIAN + POLAR:
    ROLES[f"sigma_{_role}"] = ROLES[_role][0], f"sigma{_role} {_role}sigma std{_role} {_role}std"
for _role in ("east", "north", "up"):
    ROLES[f"sigma_{_role}"] = "length", f"sigma{_role} {_role}sigma sd{_role[0]}"

_FRAME = r"^(frames?|frame (id|idx|index|no|nr|num|number|count)|coords)$"
"""DeepLabCut's frame numbers stand under the caption `coords`."""
_FRAME_RATE = re.compile(r"(((export|capture)?frame|data|sample|sampling)(rate|frequency)|frequency|fps|rate)(hz)?")
# A name that is not in the lists above may still hint at its role by one of its words.
_HINTS = {
    "id": r"\b(id|uid|uuid|identifier|name|label|tag|ptt|imei|serial|plate|no|nr|number|code|ref|animal|individual"
    r"|bird|bus|taxi|car|truck|train|boat|buoy|platform|user|driver|trip|track|vehicle|device|unit|topic)\b|[a-z]{3}id$",
    "time": r"time|\b(utc|date|epoch|gmt|ts|now|millis|tst|gpst|tow|clock)\b|\w at$|" + _FRAME,
    "lat": r"\blat\b|latitude?",
    "lon": r"\b(lon|lng|long)\b|longitude?",
}
_ELSEWHERE = re.compile(
    r"\b(true|truth|site|sigma|std|err|error|accuracy|home|origin|dest|destination|start|end|eta|min|max|zone"
    r"|offset|delta|duration|dir|direction|hemisphere|expected|scheduled|planned|predicted|arrival|departure)\b"
    r"|timezone"
)


class Column(NamedTuple):
    name: str
    unit: str | None = None
    assumed: bool = False
    """The unit is a convention of such files, which this one does not state."""
    parts: tuple[str, ...] = ()
    """The columns that together make this one, such as a year, a month and a day."""
    reason: str = ""
    """Why the data overruled the names."""


def fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()


@lru_cache(4096)
def key_of(name: str) -> str:
    return re.sub(r"[\W_]+", "", fold(name))


def _spaced(name: str) -> str:
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W\d_]+", _spaced(name)))


@lru_cache(4096)
def is_elsewhere(name: str) -> bool:
    """Whether a name speaks of another place or time than the measurement's, as `home.latitude` does."""
    return bool(_ELSEWHERE.search(_words(name)))


def is_frame(name: str) -> bool:
    return bool(re.search(_FRAME, _words(name)))


def is_frame_rate(name: str) -> bool:
    return bool(_FRAME_RATE.fullmatch(key_of(name.rpartition(".")[2])))


def hints_at(name: str, role: str) -> bool:
    words = _words(name)
    return bool(re.search(_HINTS[role], words)) and not is_elsewhere(name) and len(words.split()) <= 5


@lru_cache(4096)
def readings(name: str, dimension: str) -> list[tuple[str, str | None]]:
    """What a column name may mean, as (key, unit): `Altitude (ft)`, `alt_ft`, `altFt` and `gps.alt` all have one."""
    text = _spaced(name[:200])
    found: list[tuple[str, str | None]] = [(key_of(text), None)]
    if bracket := re.fullmatch(r"(.+?)[(\[](.*)[)\]]", text):
        words = [word for word in re.split(r"[\s,]+", bracket[2]) if word in UNITS[dimension]]
        found.append((key_of(bracket[1]), words[0] if words else f"?{bracket[2]}"))
    for unit in UNITS[dimension]:
        if text.endswith(unit) and re.search(r"[\s_/.-]$", stem := text.removesuffix(unit)):
            found.append((key_of(re.sub(r"[\s_]in[\s_]$", "", stem)), unit))
    if dotted := re.fullmatch(r"[^(\[]*\.([^.(\[]+(?:[(\[].*)?)", name[:200]):
        found += readings(dotted[1], dimension)
    return found


def is_called(name: str, wanted: str) -> bool:
    """Whether a user may mean this column, whose name may have gained a unit from another row of the header."""
    return key_of(wanted) in (key_of(name), key_of(re.sub(r" ?[(\[][^(\[]*[)\]]$", "", name)))


def column_for(name: str, role: str) -> Column:
    return Column(name, next((unit for _, unit in readings(name, ROLES[role][0]) if unit), None))


def check_roles(options: ReadOptions) -> None:
    for role in (*options.columns, *options.units):
        if role not in ROLES:
            raise KalmandError(f"{role!r} is not a role; the roles are {', '.join(ROLES)}")
    for role, unit in options.units.items():
        dimension = ROLES[role][0]
        if fold(unit) not in (known := [*UNITS[dimension], *PACKED.get(dimension, ())]):
            raise KalmandError(f"{unit!r} is not a unit of {role}; the units are {', '.join(known) or 'none'}")
