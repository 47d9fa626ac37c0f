cmake_minimum_required(VERSION 3.16)
project(kept_driving NONE)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)

ament_python_install_package(kept_ros PACKAGE_DIR ${CMAKE_CURRENT_SOURCE_DIR})
ament_python_install_module(../serving/kept_client.py)

install(PROGRAMS driver DESTINATION lib/${PROJECT_NAME})
install(DIRECTORY launch DESTINATION share/${PROJECT_NAME})

ament_package()
