"""The mesh as data: its cells, its surfaces, its periodic pairs and its order in memory."""
