"""What leads to a warning or a flag. Nothing here changes an estimate."""
