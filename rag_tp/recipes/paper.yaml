# The paper's setting, where the default recipe departs from it.
pretrain: { foresight: 0.0, varied: 0.0 }
finetune: { final_weight: 0.0, same_place: 0.0, variations: { count: 0 } }
traffic: { enabled: false }
