"""Rules for managed instances, and for the commands that stop and start them."""
