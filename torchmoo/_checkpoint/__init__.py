"""What a `state_dict` or a pickle holds: today's format, and the migrations from older ones."""
