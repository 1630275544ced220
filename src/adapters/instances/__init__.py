"""Where managed instances run: on Kubernetes, or as processes on this machine."""
