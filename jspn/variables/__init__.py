"""What a variable is, and the codec between the cells of its column and the numbers that leaves see."""
