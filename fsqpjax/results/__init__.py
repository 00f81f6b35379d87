"""What a solve returns, and how it reads."""
