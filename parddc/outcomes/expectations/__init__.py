"""Takes expectations of values over populations of units. Start reading at `dynamics`."""
