"""What an experiment will teach, as error bars."""
