"""What several quantities share: a user's own files, sensor faults and counted capacities."""
