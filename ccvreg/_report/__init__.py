"""Text, HTML and LaTeX. It renders what it is given, and computes nothing."""
