"""Write a trained model as a file that runs without dmpjnet."""
