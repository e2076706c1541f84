"""What every layer uses: errors, progress bars, threads and the memory guard."""
