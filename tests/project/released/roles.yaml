# Shared with the services that call this one.
roles:
  support:
    permissions: [contracts.cancel, billing.view_contract, billing.view_invoice]
  support_lead:
    includes: [support]
    permissions: [bypass_restrictions]
