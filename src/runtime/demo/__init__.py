"""`botplane up --demo`: a simulated fleet, which enters by the same doors as a real one."""
