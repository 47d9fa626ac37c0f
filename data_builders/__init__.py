"""What every model stands on: records, readers, knowledge bases and the simulator."""

from data_builders.moved import keep_old_names

keep_old_names()
