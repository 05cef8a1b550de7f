version: 1
roles:
- name: reader
  scope: root
  actions:
  - view
- name: clerk
  scope: billing.Account:1
  actions:
  - billing.change_project
  includes:
  - role: reader
    scope: root
groups:
- name: '@own'
  scope: billing.Project:1
  members:
  - billing.Note:1
  - user:carl
- name: '@own'
  scope: billing.Project:4
  members:
  - billing.Note:2
- name: finance
  scope: billing.Account:1
  members:
  - user:fred
- name: finance_execs
  scope: billing.Account:1
  parents:
  - group: finance
    scope: billing.Account:1
  members:
  - user:erin
- name: billing
  scope: billing.Account:1
  members:
  - billing.Invoice:1
  - billing.Invoice:2
- name: auditors
  scope: billing.Account:1
  members:
  - user:audrey
  - member: user:olga
    expires_at: '2021-01-01T00:00:00+00:00'
- name: '@own'
  scope: billing.Account:1
  members:
  - user:olga
- name: admins
  scope: billing.Account:2
  members:
  - user:gina
- name: admins
  scope: billing.Account:1
  members:
  - user:ada
rules:
- effect: allow
  accessor:
    group: finance
    scope: billing.Account:1
  action: view
  resource: '*'
  object_group:
    group: billing
    scope: billing.Account:1
  scope: billing.Account:1
- effect: allow
  accessor:
    group: finance_execs
    scope: billing.Account:1
  action: '*'
  resource: '*'
  object_group:
    group: billing
    scope: billing.Account:1
  scope: billing.Account:1
- effect: allow
  accessor: user:olga
  action: add
  resource: billing.Invoice
  scope: billing.Project:2
- effect: allow
  accessor:
    group: '@own'
    scope: billing.Project:1
  role:
    role: reader
    scope: root
  resource: '*'
  scope: billing.Project:1
- effect: allow
  accessor:
    group: auditors
    scope: billing.Account:1
  role:
    role: reader
    scope: root
  resource: '*'
  scope: billing.Account:1
- effect: deny
  accessor: user:audrey
  action: '*'
  resource: '*'
  scope: billing.Project:3
- effect: allow
  accessor:
    group: admins
    scope: billing.Account:2
  action: '*'
  resource: '*'
  scope: billing.Account:2
- effect: allow
  accessor:
    group: admins
    scope: billing.Account:2
  action: manage_access
  resource: '*'
  scope: billing.Account:2
- effect: allow
  accessor:
    group: admins
    scope: billing.Account:1
  action: '*'
  resource: '*'
  scope: billing.Account:1
- effect: allow
  accessor:
    group: admins
    scope: billing.Account:1
  action: manage_access
  resource: '*'
  scope: billing.Account:1
- effect: allow
  accessor: auth_group:support
  action: view
  resource: billing.Invoice
  scope: root
  fields:
  - amount
  - id
  - number
  - project
  - status
  conditions:
  - not_equal:
      resource::status:
      - draft
  description: Support reads the issued invoices of every account, but not their margins
- effect: deny
  accessor: auth_group:support
  action: '*'
  resource: billing.Invoice
  scope: root
  conditions:
  - greater_than:
      resource::amount:
      - 20000
  description: Very large invoices are not for support
- effect: allow
  accessor: user:fred
  role:
    role: clerk
    scope: billing.Account:1
  resource: billing.Project
  object: billing.Project:1
  scope: billing.Account:1
  priority: 2
  starts_at: '2020-01-01T00:00:00+00:00'
  expires_at: '2999-01-01T00:00:00+00:00'
  description: For a while
