"""Where tracks and detections lie, and which are near."""
