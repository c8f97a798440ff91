"""What is stored on disk: recipes, run folders and checkpoints."""
