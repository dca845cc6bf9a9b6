"""What programs and stored data rely on, tested through public names only."""
