"""What every other package needs: errors, files, devices, random draws, processes, figures."""
