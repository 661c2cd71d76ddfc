"""Reading and checking a team's description, and splitting it per agent."""
