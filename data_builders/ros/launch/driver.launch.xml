<launch>
  <arg name="server" default="http://127.0.0.1:8000" description="The address of kept serve or memdccp serve."/>
  <arg name="vehicle" default="robot" description="This robot's name on the server."/>
  <arg name="command_type" default="twist" description="twist, twist_stamped or ackermann."/>
  <arg name="wheelbase" default="0.0" description="In metres, for ackermann."/>
  <arg name="base_frame" default="base_link" description="For the header of a stamped command."/>
  <arg name="timeout" default="0.5" description="The seconds after which a frame or a command is stale."/>
  <arg name="goal" default="" description="The taught drive to whose end to go at first."/>
  <arg name="clearance_topics" default="" description="LaserScan or Range topics, with spaces between them."/>
  <arg name="length" default="0.0" description="In metres, for the clearance."/>
  <arg name="width" default="0.0" description="In metres, for the clearance."/>
  <arg name="use_sim_time" default="false" description="Keep to the clock of a simulation."/>
  <arg name="image" default="image" description="A topic."/>
  <arg name="odom" default="odom" description="A topic."/>
  <arg name="cmd_vel" default="cmd_vel" description="A topic."/>
  <arg name="drive" default="drive" description="A topic."/>

  <node pkg="kept_driving" exec="driver" output="screen">
    <param name="server" value="$(var server)"/>
    <param name="vehicle" value="$(var vehicle)"/>
    <param name="command_type" value="$(var command_type)"/>
    <param name="wheelbase" value="$(var wheelbase)"/>
    <param name="base_frame" value="$(var base_frame)"/>
    <param name="timeout" value="$(var timeout)"/>
    <param name="goal" value="$(var goal)" type="str"/>
    <param name="clearance_topics" value="$(var clearance_topics)" type="str"/>
    <param name="length" value="$(var length)"/>
    <param name="width" value="$(var width)"/>
    <param name="use_sim_time" value="$(var use_sim_time)"/>
    <remap from="image" to="$(var image)"/>
    <remap from="odom" to="$(var odom)"/>
    <remap from="cmd_vel" to="$(var cmd_vel)"/>
    <remap from="drive" to="$(var drive)"/>
  </node>
</launch>
