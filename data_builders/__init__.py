"""What every model stands on: records, readers, knowledge bases and the simulator."""
