"""What every layer uses: errors, formulas and users' functions, safe files, threads, ranks and compiled loops."""
