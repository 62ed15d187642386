"""What people look at: the status page, the report and the verdicts that both share with the terminal."""
