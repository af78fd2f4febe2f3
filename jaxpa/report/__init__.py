"""Results for people: tables for the terminal, figures, and one self-contained page."""
