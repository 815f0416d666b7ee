"""What each command does once its flags are parsed: files and terminals in, and text out."""
