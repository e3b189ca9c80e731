"""``model="auto"``: several models of the sensors, weighted by how well they score rows that they have not seen."""
