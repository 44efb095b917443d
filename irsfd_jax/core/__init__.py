"""The equations for one drop of any network. They know no uplink, downlink or `Problem`."""
