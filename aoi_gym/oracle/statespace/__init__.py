"""From a system to a finite decision process: enumerating its states, and truncating its ages."""
