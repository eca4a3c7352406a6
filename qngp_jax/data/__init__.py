"""From what a user holds to series of arrays: tables, dates and inputs."""
