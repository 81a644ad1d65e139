"""The errors that propensity scores cause in IPW and Hajek estimates."""
