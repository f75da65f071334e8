"""Who has how many partners, and who those partners are."""
