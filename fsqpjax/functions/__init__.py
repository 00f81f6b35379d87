"""The boundary round the user's functions: tracing, derivatives and cache keys."""
