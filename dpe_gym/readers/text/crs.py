"""Coordinate reference systems by name: which are in degrees, and which are Mercator's."""

import re

# The geographic systems in degrees of the EPSG Dataset v11.022. A range may span vertical, geocentric and
# unassigned codes, but no projected one. The last two ranges are Esri's.
_DEGREE_CODES = """
    3819-3824 3888-3889 3906 4001-4025 4027-4036 4040-4047 4052-4055 4074-4081 4120-4216 4218-4388 4463-4466
    4469-4470 4472 4475-4483 4490 4555-4558 4600-4646 4657-4765 4801-4806 4808-4809 4813-4815 4817-4818 4820
    4823-4824 4883-4900 4903-5013 5132 5228-5233 5245-5246 5251-5252 5263-5264 5323-5324 5340-5342 5353-5354
    5359-5360 5364-5365 5370-5381 5392-5393 5451 5464 5467 5488-5489 5498-5500 5524-5527 5545-5546 5560-5561
    5592-5593 5628 5681 5830 5885-5886 5942 6134-6135 6144 6207 6310-6311 6318-6325 6349 6364-6365 6649
    6667-6668 6696-6700 6705-6706 6782-6783 6881-6883 6892 6894 6917 6979-6983 6986-6990 7034-7042 7072-7073
    7084-7088 7133-7139 7372-7373 7404 7406 7408-7410 7414 7423 7657-7686 7797-7798 7816 7843-7844 7880-7881
    7885-7886 7900-7931 8042-8043 8085-8086 8231-8255 8349-8351 8360 8399-8431 8449 8542-8545 8684-8685
    8694-8699 8817-8818 8860-8902 8906-8907 8916-8949 8972-9019 9053-9140 9147-9148 9152-9153 9183-9184 9248
    9251 9253 9267 9286-9294 9299 9308-9309 9332-9333 9364 9372 9379-9384 9403 9422-9453 9462-9470 9474-9475
    9500-9547 9656-9657 9695-9696 9701-9707 9723-9739 9754-9758 9763 9776-9785 9866 9871 9883-9893 9907 9924
    9939 9948-9950 9964 9969 9974 9989-10158 10175-10178 10185 10191 10196 10204 10209 10214 10219 10224
    10229 10237 10245 10249 10252 10256 10260 10265 10268 10272 10277 10283-10284 10293-10305 10307-10312
    10318-10328 10345-10414 10468 10474-10475 10486-10488 10507 10545-10571 10605-10606 10623 10628
    10651-10659 10670-10673 10679-10686 20001 20033-20041 20043-20046 37001-37260 104000-104999
"""
_DEGREE_NAMES = re.compile(
    r"CRS\W?(84|83|27)|proj=(longlat|latlong)|^GEOG(CS|CRS)|^GCS_|^(WGS|NAD|ETRS|GDA|JGD)[ _-]?\d+$", re.I
)
# Unlike a national grid, Mercator's projection stretches lengths by 1 / cos(latitude).
_WEB_MERCATOR = re.compile(r"(?<!\d)(3857|3785|900913|102100|102113)(?!\d)|merc(ator)?(?![a-z])")
_WORLD_MERCATOR = re.compile(r"(?<!\d)(3395|54004)(?!\d)|world.?merc")
_WGS84_ECCENTRICITY = 0.0818191908426


def mercator_eccentricity(heading: str) -> float | None:
    """The earth's eccentricity in the Mercator projection that `heading` names, or None if it names none."""
    heading = heading.lower()
    if re.search("transverse|oblique", heading):
        return None  # such grids, UTM among them, are in metres on the ground
    if _WORLD_MERCATOR.search(heading):
        return _WGS84_ECCENTRICITY
    return 0.0 if _WEB_MERCATOR.search(heading) else None


def short_name(name: str) -> str:
    """A system's code, such as EPSG:3857, from a URN, a URL, WKT or a bare code. Empty if it has none."""
    if common_name := re.search(r"(web|pseudo|world)[ _-]?merc", name.lower()):
        return "EPSG:3395" if common_name[1] == "world" else "EPSG:3857"
    if name.upper().startswith("PROJ"):  # in WKT, the system's own code follows those of its parts
        codes = re.findall(r'"EPSG",\s*"?(\d+)', name)[-1:]
    else:
        without_authority = re.sub(r"(?i)^(EPSG|ESRI|SRID)[ _]?(?=\d)", "", name)
        codes = re.findall(r"(?:^|[:/#=])\s*(\d{4,6})\b", without_authority)
    return f"EPSG:{codes[0]}" if codes else ""


def is_in_degrees(name: str) -> bool:
    if _DEGREE_NAMES.search(name):
        return True
    code = short_name(name).removeprefix("EPSG:")
    ranges = (span.split("-") for span in _DEGREE_CODES.split())
    return bool(code) and any(int(ends[0]) <= int(code) <= int(ends[-1]) for ends in ranges)
