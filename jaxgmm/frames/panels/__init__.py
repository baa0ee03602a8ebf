"""What the families of instrumented panels share: instrument groups, their design and their tests."""
