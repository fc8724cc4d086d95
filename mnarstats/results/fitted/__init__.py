"""What a fit leaves behind: its rows, its record, its scales and its variances."""
