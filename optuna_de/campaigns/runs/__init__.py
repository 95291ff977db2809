"""Does a campaign's runs, and keeps them in a folder."""
