# yaml-language-server: $schema=../../goiter_authz/rules.schema.json
# Read by a FileStore: an edit takes effect in the next request.
version: 1

rules:
  - description: Support reads the issued invoices of every account, but not their margins
    effect: allow
    accessor: auth_group:support
    action: view
    resource: billing.Invoice
    scope: root
    fields: [id, number, project, amount, status]
    conditions:
      - not_equal: {resource::status: [draft]}

  - description: Very large invoices are not for support
    effect: deny
    accessor: auth_group:support
    action: "*"
    resource: billing.Invoice
    scope: root
    conditions:
      - greater_than: {resource::amount: [20000]}

  - description: Support may sign in as a user of any account
    effect: allow
    accessor: auth_group:support
    action: impersonate
    resource: "*"
    scope: root
