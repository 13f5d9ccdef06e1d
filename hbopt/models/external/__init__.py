"""Other programs as models: ngspice, or any command."""
