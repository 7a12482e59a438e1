"""Profiles of a user's own with very few points, for a meter that is a Totalflow Enron."""

_HEAD = "register,name,type,access,poll\n"
_RING = """
[dialect.hourly]
kind = "ring"
base = 702
layouts = ["flow"]
depth = 970
position_point = "hourly_pointer"
order = "reversed"
stamp = "start"
time_format = "hhmm.ss"
year_base = 2000
flow_time = "mmmm.ss"
"""
_FIELDS = "date time differential_pressure static_pressure temperature extension volume energy flow_seconds"
POINTS = {
    "two-floats": "7013,static_pressure,float,r,live\n7070,orifice_diameter,float,rw,slow\n",
    "three-floats": (
        "7013,static_pressure,float,r,live\n7070,orifice_diameter,float,rw,live\n7128,far_away,float,r,live\n"
    ),
    "float-and-ring": "7008,hourly_pointer,float,r,slow\n7013,static_pressure,float,r,live\n",
}


def small_profile(folder, name):
    """Writes the profile's folder, and returns its path as a site file gives it."""
    path = folder / name
    path.mkdir(parents=True, exist_ok=True)
    ring = "ring" in name
    dialect = '[dialect]\nframings = ["rtu", "ascii"]\nwrite_functions = [5, 6, 16]\nmax_bytes_rtu = 122\n'
    (path / "profile.toml").write_text(dialect + _RING * ring)
    (path / "points.csv").write_text(_HEAD + POINTS[name])
    if ring:
        rows = "".join(f"flow,{field},float\n" for field in _FIELDS.split())
        (path / "records.csv").write_text(f"layout,field,type\n{rows}")
    return str(path)
