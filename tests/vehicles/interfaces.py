"""Writes the sources of two message packages that every ROS 2 has and PyPI lacks: python interfaces.py FOLDER"""

import sys
from pathlib import Path

_DRIVE = "".join(
    f"float32 {name}\n" for name in ("steering_angle", "steering_angle_velocity", "speed", "acceleration", "jerk")
)
PACKAGES = {
    "ackermann_msgs": (
        "std_msgs",
        {"AckermannDrive": _DRIVE, "AckermannDriveStamped": "std_msgs/Header header\nAckermannDrive drive\n"},
    ),
    "tf2_msgs": ("geometry_msgs", {"TFMessage": "geometry_msgs/TransformStamped[] transforms\n"}),
}
_MANIFEST = """<package format="3">
  <name>{name}</name>
  <version>0.0.0</version>
  <description>For tests.</description>
  <maintainer email="kept-driving@example.org">kept-driving</maintainer>
  <license>Apache-2.0</license>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export><build_type>ament_cmake</build_type></export>
</package>
"""
_BUILD = """cmake_minimum_required(VERSION 3.20)
project({name})
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package({needs} REQUIRED)
rosidl_generate_interfaces({name} {files} DEPENDENCIES {needs})
ament_package()
"""

if __name__ == "__main__":
    for name, (needs, messages) in PACKAGES.items():
        folder = Path(sys.argv[1]) / name
        (folder / "msg").mkdir(parents=True, exist_ok=True)
        for message, fields in messages.items():
            (folder / "msg" / f"{message}.msg").write_text(fields)
        files = " ".join(f"msg/{message}.msg" for message in messages)
        (folder / "package.xml").write_text(_MANIFEST.format(name=name))
        (folder / "CMakeLists.txt").write_text(_BUILD.format(name=name, needs=needs, files=files))
