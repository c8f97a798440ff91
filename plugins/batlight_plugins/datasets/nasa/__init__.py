"""Saha and Goebel, "Battery Data Set", NASA Ames Prognostics Center of Excellence, 2007."""
