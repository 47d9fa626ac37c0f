"""The names that loggers give to the columns of a drive's table. A new logger needs no more than its names here.

A name is in lower case, with underscores for spaces. A column that is named by a path, as ROS's tools write them,
goes by its ending: `field.pose.pose.position.x` is `position_x`.
"""

COLUMNS = {
    "time": (
        *("timestamp", "time_stamp", "stamp", "datetime", "date_time", "utc", "gps_time", "utc_time", "t"),
        "seconds_elapsed",
    ),
    "date": ("utc_date", "gps_date"),
    "x": ("pos_x", "position_x", "east", "easting", "translation_x", "tx", "px"),
    "y": ("pos_y", "position_y", "north", "northing", "translation_y", "ty", "py"),
    "z": ("pos_z", "position_z", "translation_z", "tz", "pz"),
    "yaw": ("theta", "psi"),
    **{
        f"q{axis}": (f"q_{axis}", f"quat_{axis}", f"quaternion_{axis}", f"orientation_{axis}", f"rotation_{axis}")
        for axis in "xyzw"
    },
    "frame_id": (),
    "child_frame_id": (),
    "speed": ("velocity", "vel", "v", "linear_x"),
    "yaw_rate": ("yawrate", "omega", "angular_velocity", "w", "angular_z"),
    "latitude": ("lat", "gps_lat", "gps_latitude", "latitude_n/s"),
    "longitude": ("lon", "lng", "long", "gps_lon", "gps_longitude", "longitude_e/w"),
    "n/s": ("ns", "lat_dir", "lat_hemisphere", "latitude_ref"),
    "e/w": ("ew", "lon_dir", "lon_hemisphere", "longitude_ref"),
    "fix": ("valid", "gps_fix", "fix_type", "fix_quality"),
    "image": ("image_path", "image_file", "img"),
}
QUATERNION = "qx", "qy", "qz", "qw"
TRACKS = (("time", "latitude", "longitude"), ("time", "x", "y", *QUATERNION))
"""A table with one of these sets of columns is a drive, under whatever name."""

FRAME_COLUMNS = {
    "time": COLUMNS["time"],
    "frame": (
        *("image", *COLUMNS["image"], "image_name", "filename", "file_name", "file"),
        *("frame_number", "frame_index", "frame_no", "frame_num", "frame_idx"),
    ),
}
"""Those of a table that lists a camera's frames, each by its number or by its file."""
