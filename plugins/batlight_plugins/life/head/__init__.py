"""The head that forecasts a cell's remaining cycles."""
