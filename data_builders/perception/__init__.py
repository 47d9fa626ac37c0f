"""What a frame shows in the way: changes since the taught drive, road users, and their names."""
