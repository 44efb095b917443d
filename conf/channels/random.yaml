# Random drops of the scenario.
{}
