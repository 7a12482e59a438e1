"""Where the data goes. Each output reads the state, and knows neither the field nor the others."""
