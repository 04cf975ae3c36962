"""What every other package needs: errors, phrases, settings, units, text files and running code."""
