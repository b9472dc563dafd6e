"""The compiled form of a link: its states, tables and decision process, and Markov-chain numerics."""
