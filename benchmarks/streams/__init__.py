"""What happens next: four streams, and the time that a fit and an update take."""
