"""What a level may fail to resolve although its neighbours agree with it."""
