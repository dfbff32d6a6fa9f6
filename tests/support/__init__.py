"""What several test modules share. None of it uses mmcore's own maths."""
