_target_: worst.Worst
