"""Files and query engines, behind one face."""
